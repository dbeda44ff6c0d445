"""The `torchlattice` command: from config to objects, and from results to messages."""
