"""Reading what a command printed."""

import re


def row(out, label):
    return re.search(rf"^{re.escape(label)} +(.*)$", out, re.M)[1]
