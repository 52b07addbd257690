"""`LOBTactic-v0` behind Gymnasium's interfaces: one episode at a time, or a batch.

Imports `simulator` and the folders below it.
"""
