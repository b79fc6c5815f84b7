//! What the kernel programs and user space must agree on: each map value, table record and event,
//! the readers of DNS, TLS and HTTP, and the last steps of a verdict.
//!
//! Every shared type derives [`bytemuck::Pod`], which refuses implicit padding, and has its size
//! asserted. Both sides compile this crate, so a layout that differs between them fails the build.

#![no_std]
#![forbid(unsafe_code)]

pub mod btf;
pub mod destination;
pub mod event;
pub mod grant;
pub mod loader;
pub mod lookup;
pub mod name;
pub mod protocol;
pub mod state;
pub mod tables;
pub mod verdict;

/// The version of every layout in this crate, and the name of the directory that holds the pins.
/// A change to a pinned layout needs the next number; `docs/architecture.md` says what may change.
pub const LAYOUT_VERSION: u32 = 1;

/// Holds a shared type to its size on every target.
macro_rules! assert_size {
    ($type:ty, $size:expr) => {
        const _: () = assert!(size_of::<$type>() == $size);
    };
}
pub(crate) use assert_size;

/// Defines an enum that crosses the kernel boundary as one byte. Bytes are never cast to it: one
/// that is no variant's decodes as the `else` variant, which is the one that fails closed.
macro_rules! byte_enum {
    (
        $(#[$meta:meta])*
        $name:ident else $fallback:ident {
            $($(#[$variant_meta:meta])* $variant:ident = $byte:literal $text:literal,)+
        }
    ) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema))]
        #[repr(u8)]
        pub enum $name {
            $(
                $(#[$variant_meta])*
                #[cfg_attr(feature = "serde", serde(rename = $text))]
                $variant = $byte,
            )+
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),+];
            pub const NAMES: &[&str] = &[$($text),+];

            #[inline(always)]
            pub const fn from_byte(byte: u8) -> Self {
                match byte {
                    $($byte => Self::$variant,)+
                    _ => Self::$fallback,
                }
            }

            /// The variant with this name, in any letter case.
            pub fn from_name(name: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|it| it.name().eq_ignore_ascii_case(name))
            }

            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)+
                }
            }
        }

        impl core::fmt::Display for $name {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                f.pad(self.name())
            }
        }
    };
}
pub(crate) use byte_enum;
