"""Text, HTML and MathML for what users see, and the wording of messages."""
