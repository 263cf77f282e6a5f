"""Run a whole study from a script: python run_study.py BIDS OUT [WORK]"""

import sys

from brant_nipype import Settings, run

if __name__ == "__main__":
    bids, out, *work = sys.argv[1:]
    settings = Settings(fcd={"threshold": [0.5, 0.6]})
    result = run(bids, out, settings, plugin="MultiProc", work_dir=work[0] if work else None)
    sys.exit(0 if result.ok else 1)
