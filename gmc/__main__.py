import sys

from gmc.cli import main

sys.exit(main())
