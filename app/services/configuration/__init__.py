"""Settings, silences, joints and receivers as one document, which can live in version control."""
