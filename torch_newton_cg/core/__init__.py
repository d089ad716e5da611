"""What every other package shares: protocols, reports, statuses, errors and saved records."""
