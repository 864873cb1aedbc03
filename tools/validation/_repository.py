"""Lets a script in this folder import from the repository, and silences the log. Import it first."""

import logging
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
logging.getLogger("bcmap").addHandler(logging.NullHandler())
