"""Background loops: filtering, escalation, delivery, joint series, jobs and retention."""

import algedonic_compat  # noqa: F401  (keeps the names of earlier releases importable)
