"""Which search the recipe's mode stands for."""

from laminoscan.inspection.evidence import Evidence, Subject
from laminoscan.part import PartSettings
from laminoscan.projector.choice import Backend
from laminoscan.volume import Volume


def evidence_in(
    volume: Volume, subject: Subject, part: PartSettings, backend: Backend
) -> tuple[Evidence, tuple[str, ...]]:
    """What the mode finds, and its notes for the report. Spoils the volume's values."""
    detection = subject.detection
    if detection.mode == "solder-joints":
        from laminoscan.inspection.joints.inspect import inspect_joints

        return inspect_joints(volume, subject), ()
    if detection.mode == "reference":
        from laminoscan.inspection.reference.file import read_reference, reference_path
        from laminoscan.inspection.reference.inspect import compare_with_reference

        reference = read_reference(reference_path(detection, subject.grid), subject.grid)
        compared = compare_with_reference(subject, reference, part, backend)
        return compared.evidence, compared.notes
    from laminoscan.inspection.conclusion import gather
    from laminoscan.inspection.inspect import examine
    from laminoscan.inspection.shadows.measuring import measure_in_views

    examined = examine(
        volume,
        geometry=subject.geometry,
        shape=subject.shape,
        detection=detection,
        overwrite=True,
        on_progress=subject.on_progress,
    )
    return measure_in_views(gather([examined], detection), subject), ()
