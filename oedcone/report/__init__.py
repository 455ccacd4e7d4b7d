"""What the user gets back: designs, results, explanations and plots."""
