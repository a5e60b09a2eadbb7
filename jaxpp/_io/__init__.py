"""Result files, checkpoints from which a study resumes, and the text files that users type."""
