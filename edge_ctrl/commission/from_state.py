"""`identify --learned`: the model that the service has stored, as a sensitivity."""

from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from edge_ctrl.commission.model import LARGEST_UNCERTAINTY_SHARE, Identified, listed, uncertainty_share
from edge_ctrl.config.site import Site
from edge_ctrl.problems import InputError, Problem, RunError, first_few
from edge_ctrl.runtime.state import stored_model
from edge_ctrl.runtime.state.memory_file import NewerVersionError, read_arrays
from edge_ctrl.tables.measurement import Quantity
from edge_ctrl.tables.sensitivity import column_names


def identify_from_state(site: Site, site_path: Path) -> Identified:
    if site.state_dir is None:
        mend = "Add a state_dir, and run the service."
        raise InputError(Problem(site_path, "", "has no state_dir, so no model is stored", mend))
    path = site.state_dir / f"{stored_model.NAME}.npz"
    try:
        arrays = read_arrays(path, stored_model.VERSION)
        knowledge = stored_model.knowledge_from(arrays)
        saved_at = datetime.fromtimestamp(float(arrays["saved_at_unix_s"]), UTC)
    except FileNotFoundError:
        mend = "Run the service" if site.learns else "Set learn = true under [control], and run the service"
        raise RunError(f"{path}: no model has been stored yet. {mend}.") from None
    except NewerVersionError:
        raise RunError(f"{path}: it is from a later edge-ctrl. Export it with that one.") from None
    except OSError as error:
        raise RunError(
            f"{path}: cannot be read ({error.strerror}). Run this as the service's user."
        ) from None
    except Exception:  # Damaged bytes can raise nearly anything in zipfile or in numpy.
        raise RunError(f"{path}: it is damaged. The service replaces it when it next saves.") from None

    if not knowledge.updates:
        raise RunError(f"{path}: it holds only the first guess so far. Let the service run in the sun.")
    whole = knowledge.sensitivity
    # A file has no row for a current, which follows from P and Q.
    kept = [at for at, row in enumerate(whole.rows) if row.quantity is not Quantity.CURRENT_A]
    found = replace(whole, matrix=whole.matrix[kept], rows=tuple(whole.rows[at] for at in kept))
    voltages = found.of_voltages().matrix
    size = np.linalg.norm(voltages, axis=0)
    # The learner keeps the deviation of one entry, whereas a file gives the distance of a whole column.
    radius = size if found.uncertainty is None else found.uncertainty * np.sqrt(len(voltages))
    warnings = []
    if (vague := radius > LARGEST_UNCERTAINTY_SHARE * size).any():
        warnings.append(
            f"{listed(column_names(found.inverter_names), vague)}: still little more than a guess."
        )
    if absent := [device.name for device in site.devices if device.name not in found.voltage_names]:
        warnings.append(f"The stored model lacks {first_few(absent)}.")
    basis = f"{knowledge.updates:,} updates of the model that was stored at {saved_at:%Y-%m-%d %H:%M} UTC"
    share = uncertainty_share(voltages, radius, np.ones(len(radius), dtype=bool))
    return Identified(replace(found, uncertainty=radius), basis, share, tuple(warnings))
