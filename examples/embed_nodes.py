"""Put Denoise and FCD in a workflow of your own.

python embed_nodes.py BOLD MASK MOTION WM_MASK CSF_MASK OUT
"""

import sys
from pathlib import Path

from nipype import DataSink, Node, Workflow

from brant_nipype.interfaces import FCD, Denoise
from brant_nipype.nodes import StepNode

if __name__ == "__main__":
    bold, mask, motion, wm_mask, csf_mask, out = (Path(arg).absolute() for arg in sys.argv[1:])

    # Any interface fits a plain Node...
    denoise = Node(
        Denoise(
            in_file=bold, mask_file=mask, motion_file=motion, wm_mask=wm_mask, csf_mask=csf_mask
        ),
        name="denoise",
    )
    # ...and a StepNode also works out its memory and threads from its input.
    fcd = StepNode(FCD(mask_file=mask, threshold=0.6), name="fcd", n_procs=2)
    sink = Node(DataSink(base_directory=str(out)), name="sink")

    workflow = Workflow("mine", base_dir=str(out / "work"))
    workflow.connect(denoise, "out_file", fcd, "in_file")
    workflow.connect([(fcd, sink, [("gfcd", "gfcd"), ("lfcd", "lfcd")])])
    workflow.run("MultiProc", plugin_args={"n_procs": 2})
