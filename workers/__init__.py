"""Background loops: filtering, escalation, delivery, joint series, jobs and retention."""
