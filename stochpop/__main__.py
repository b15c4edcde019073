import sys

from stochpop.cli.main import main

sys.exit(main())
