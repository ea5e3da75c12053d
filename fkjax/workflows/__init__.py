"""The verbs of a trial's life. Each computes, then writes its folder and its report."""
