"""The rules that all readers and writers of files share."""
