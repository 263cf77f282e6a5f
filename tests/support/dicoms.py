"""Simulated DICOM series, a file for each slice."""

from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid


def volumes(n_frames=12, shape=(12, 10, 8), seed=0):
    return np.random.default_rng(seed).integers(100, 2000, (*shape, n_frames)).astype(np.uint16)


def write_series(folder, data, number=1, name="rest", person="A", spacing=3, step=2.0, **tags):
    """`data` runs right to left, front to back, upwards, and in time. Volumes are `step` apart."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = []
    for instance, (frame, level) in enumerate(np.ndindex(data.shape[3], data.shape[2]), start=1):
        minutes, seconds = divmod(frame * step + 0.25, 60)
        file = Dataset()
        file.update(
            {
                "SOPClassUID": MRImageStorage,
                "SOPInstanceUID": _uid(person, number, instance, tags),
                "StudyInstanceUID": _uid(person),
                "SeriesInstanceUID": _uid(person, number),
                "PatientID": person,
                "PatientName": "Simulated^Person",
                "Modality": "MR",
                "Manufacturer": "Simulated",
                "ImageType": ["ORIGINAL", "PRIMARY", "M"],
                "StudyDate": "20200101",
                "StudyTime": "100000",
                "AcquisitionTime": f"10{minutes:02.0f}{seconds:09.6f}",
                "AcquisitionNumber": frame + 1,
                "SeriesNumber": number,
                "SeriesDescription": name,
                "InstanceNumber": instance,
                "RepetitionTime": 2000,
                "EchoTime": 30,
                "PatientPosition": "HFS",
                "ImagePositionPatient": [-15, -12, spacing * level],
                "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
                "PixelSpacing": [spacing, spacing],
                "SliceThickness": spacing,
            }
            | tags
        )
        file.file_meta = FileMetaDataset()
        file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        pixels = np.ascontiguousarray(data[:, :, level, frame].T)
        file.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
        paths.append(Path(folder, f"{file.SOPInstanceUID[-14:]}"))
        file.save_as(paths[-1], enforce_file_format=True)
    return paths


def _uid(*parts):
    return generate_uid(entropy_srcs=list(map(str, parts)))
