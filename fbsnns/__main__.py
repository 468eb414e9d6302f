import sys

from fbsnns.cli import main

sys.exit(main())
