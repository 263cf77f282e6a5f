"""Run a whole study from a script: python run_study.py BIDS OUT"""

import sys

from brant_nipype import Settings, run

bids, out = sys.argv[1:]
settings = Settings(fcd={"threshold": [0.5, 0.6]})
result = run(bids, out, settings, plugin="MultiProc")
sys.exit(0 if result.ok else 1)
