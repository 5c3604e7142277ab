"""Files that are no CASA table: text as people and spreadsheets save it, JSON, and safe output."""
