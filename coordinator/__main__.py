"""`python -m coordinator` is the `fairhop` command."""

import sys

from coordinator.cli.main import main

sys.exit(main())
