import sys

from pycountpanel.cli import main

sys.exit(main())
