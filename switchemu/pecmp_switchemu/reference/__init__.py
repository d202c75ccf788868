"""The Scapy datapath. Start at `pipeline.py`: it says what a switch does with every frame."""
