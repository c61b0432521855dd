"""From tile tables to one HATS collection."""
