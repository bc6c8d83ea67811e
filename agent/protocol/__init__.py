"""The node as a state machine: datagrams and the time go in, datagrams come out."""
