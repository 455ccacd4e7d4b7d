"""Compare what an example of the manual prints with the output that the page shows.

The amount of white space does not matter. `...` stands for any text, such as a timing, and after
a decimal number it stands for further digits. Decimal numbers may differ in their last digits.
"""

import math
import re

# A solve stops within 1e-6 of the optimum, so the sixth digit of a weight and the count of nines
# in a proven bound depend on the machine. 99.99% and 99.9999% still count as different.
RELATIVE_TOLERANCE = 5e-5

NUMBER = r"\d+(?:\.\d+)?(?:e[-+]?\d+)?"
TOKEN = re.compile(rf"\d+\.\d+\.\.\.|\.\.\.|{NUMBER}|\w+|\S")


def same_token(shown, printed):
    if shown.endswith("..."):
        return printed.startswith(shown.removesuffix("..."))
    are_numbers = re.fullmatch(NUMBER, shown) and re.fullmatch(NUMBER, printed)
    if are_numbers and not (shown.isdigit() and printed.isdigit()):
        return math.isclose(float(shown), float(printed), rel_tol=RELATIVE_TOLERANCE)
    return shown == printed


def matches(shown, printed):
    """Whether the text `shown` describes the whole of the text `printed`."""
    tokens = TOKEN.findall(printed)
    ends = {0}  # How many printed tokens the shown ones can account for so far.
    for token in TOKEN.findall(shown):
        if token == "..." and ends:
            ends = set(range(min(ends), len(tokens) + 1))
        else:
            ends = {end + 1 for end in ends if end < len(tokens) and same_token(token, tokens[end])}
    return len(tokens) in ends
