import sys

from gmc_harness.cli import main

sys.exit(main())
