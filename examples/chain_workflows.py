"""Chain the three prebuilt workflows for one run, without BIDS.

python chain_workflows.py T1W BOLD OUT
"""

import sys
from pathlib import Path

from nipype import DataSink, Node, Workflow

from brant_nipype import Settings
from brant_nipype.workflows import init_denoising_wf, init_postprocessing_wf, init_preprocessing_wf


def ports(*names: str) -> list[tuple[str, str]]:
    return [(f"outputnode.{name}", f"inputnode.{name}") for name in names]


if __name__ == "__main__":
    t1w, bold, out = (str(Path(arg).absolute()) for arg in sys.argv[1:])
    settings = Settings(measures=["alff", "fcd"])

    preprocessing = init_preprocessing_wf(settings, n_procs=2)
    preprocessing.inputs.inputnode.t1w_file = t1w
    preprocessing.inputs.inputnode.bold_file = bold
    denoising = init_denoising_wf(settings)
    postprocessing = init_postprocessing_wf(settings, n_procs=2)
    sink = Node(DataSink(base_directory=out), name="sink")

    workflow = Workflow("chained", base_dir=f"{out}/work")
    workflow.connect(
        [
            (
                preprocessing,
                denoising,
                ports("bold_file", "mask_file", "motion_file", "wm_mask", "csf_mask"),
            ),
            (denoising, postprocessing, ports("denoised_file", "unfiltered_file", "mask_file")),
            (postprocessing, sink, [("outputnode.alff", "alff"), ("outputnode.gfcd", "gfcd")]),
        ]
    )
    workflow.run("MultiProc", plugin_args={"n_procs": 2})
