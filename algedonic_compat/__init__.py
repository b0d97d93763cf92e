"""Keeps the Python names of earlier releases working.

`names.txt` lists each released module, function, class, member and parameter that has since been
moved or renamed. `adapters/` holds the few whose signature or result has changed as well. No other
part of the project knows an old name.

`app`, `workers`, `store` and `models` each import this package first, which installs the import
hook. To rename something that has been released, see CONTRIBUTING.md.
"""

import sys

from algedonic_compat.import_hook import OldNameFinder
from algedonic_compat.table import read_table

sys.meta_path.insert(0, OldNameFinder(read_table()))
