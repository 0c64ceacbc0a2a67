"""The hybrid route: the ranks below the top are exact, and the top one is drawn, never stored."""
