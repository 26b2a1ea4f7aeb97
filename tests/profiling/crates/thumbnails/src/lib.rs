//! Work for the profiler to tell from `payroll`'s. A call takes well under a millisecond.

use std::hint::black_box;

/// Draws a picture and shrinks it.
#[inline(never)]
pub fn render() {
    black_box(shrink(&draw(black_box(4096))));
}

#[inline(never)]
fn draw(pixels: u32) -> Vec<u32> {
    (0..pixels).map(|pixel| black_box(pixel).isqrt()).collect()
}

#[inline(never)]
fn shrink(picture: &[u32]) -> Vec<u32> {
    picture.chunks(4).map(|block| black_box(block).iter().sum::<u32>() / 4).collect()
}
