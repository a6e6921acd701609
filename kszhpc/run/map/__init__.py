"""kszhpc-map"""
