"""What a replay leaves behind: metrics, tables, and how sure their differences are."""
