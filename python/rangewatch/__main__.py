"""Lets `python -m rangewatch` stand for the command, where the environment's scripts are not on the path."""

import os
import subprocess
import sys

from ._command import find_binary

if os.name == "posix":
    os.execv(find_binary(), ["rangewatch", *sys.argv[1:]])
sys.exit(subprocess.call([find_binary(), *sys.argv[1:]]))
