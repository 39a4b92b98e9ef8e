"""Starting values and the plug-in factor correlations."""
