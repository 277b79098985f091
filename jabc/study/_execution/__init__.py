"""Where cells are computed: workers, the cluster, hardware and the compilation cache."""
