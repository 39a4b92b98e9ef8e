import sys
from pathlib import Path

# The studies are part of the clone but not of the installed package.
sys.path.insert(0, str(Path(__file__).parents[2]))
