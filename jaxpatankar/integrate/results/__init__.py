"""How a solve ended, and telling the user."""
