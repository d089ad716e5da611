"""The replaceable parts of Algorithm 5.1. The preconditioners are beside their oracles."""
