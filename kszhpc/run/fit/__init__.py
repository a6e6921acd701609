"""kszhpc-fit"""
