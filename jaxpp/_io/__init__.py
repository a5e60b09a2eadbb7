"""Result files and checkpoints, and the text files that users type."""
