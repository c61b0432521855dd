"""What users write: survey.toml and tile lists."""
