"""The coadds: finding their files, reading them, and weighting their pixels."""
