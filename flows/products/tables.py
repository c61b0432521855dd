"""The calls on catalogs that `flows` offers. They stand apart because astropy's tables are slow to import."""

from crowdsource_core.catalog.tables import flag_names, has_flag, is_clean, is_unmasked, read_table

__all__ = ["flag_names", "has_flag", "is_clean", "is_unmasked", "read_table"]
