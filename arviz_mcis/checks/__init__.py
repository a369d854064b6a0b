"""Every check of a result: its name, threshold, meaning and advice."""
