//! Captures stacks and names their frames.
