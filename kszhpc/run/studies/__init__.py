"""kszhpc-benchmark, kszhpc-scaling and kszhpc-reproduce"""
