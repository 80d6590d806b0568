"""From bytes on a disk to cells of text."""
