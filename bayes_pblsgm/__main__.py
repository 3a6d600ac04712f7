import sys

from bayes_pblsgm.cli import main

sys.exit(main())
