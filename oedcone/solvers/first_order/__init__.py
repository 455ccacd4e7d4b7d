"""First-order methods: one loop, and a small rule for each kind of step."""
