import sys

from parlyap.cli.main import main

sys.exit(main())
