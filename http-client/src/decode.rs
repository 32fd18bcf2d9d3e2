//! Undoes a `Content-Encoding` a little at a time, so that a small body cannot swell in memory unchecked.

use std::io::{self, BufRead, Read};

use bytes::{Buf, Bytes};
use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http::HeaderValue;

use crate::error::Error;

const MAX_CHUNK: usize = 32 << 10;

pub(crate) struct Decoder {
    format: Format,
    /// An empty body is no fault, whatever its headers say.
    was_fed: bool,
}

enum Format {
    Gzip(MultiGzDecoder<Input>),
    /// `deflate` means zlib, but some servers leave its header out. The first byte tells which.
    ZlibOrRaw,
    Zlib(ZlibDecoder<Input>),
    Raw(DeflateDecoder<Input>),
    Unknown(String),
}

/// What has arrived and is not yet decoded. Reading past it would block, until the body has ended.
#[derive(Default)]
struct Input {
    bytes: Bytes,
    has_ended: bool,
}

impl Decoder {
    /// `None` if there is nothing to undo.
    pub(crate) fn for_encoding(encoding: &HeaderValue) -> Option<Self> {
        let name = encoding.to_str().unwrap_or_default().trim().to_ascii_lowercase();
        let format = match name.as_str() {
            "gzip" | "x-gzip" => Format::Gzip(MultiGzDecoder::new(Input::default())),
            "deflate" => Format::ZlibOrRaw,
            "br" | "zstd" | "compress" | "x-compress" => Format::Unknown(name),
            // Such as `identity`, or a character set in the wrong header.
            _ => return None,
        };
        Some(Self { format, was_fed: false })
    }

    /// Takes more of the body, once [`next`](Self::next) has given `None`.
    pub(crate) fn feed(&mut self, bytes: Bytes) {
        let Some(&first) = bytes.first() else { return };
        self.was_fed = true;
        if matches!(self.format, Format::ZlibOrRaw) {
            let has_zlib_header = first & 0x0f == 8;
            self.format = if has_zlib_header {
                Format::Zlib(ZlibDecoder::new(Input::default()))
            } else {
                Format::Raw(DeflateDecoder::new(Input::default()))
            };
        }
        if let Some(input) = self.input() {
            input.bytes = bytes;
        }
    }

    /// The next decoded chunk, or `None` if all that was fed is used up.
    pub(crate) fn next(&mut self) -> Result<Option<Bytes>, Error> {
        let reader: &mut dyn Read = match &mut self.format {
            _ if !self.was_fed => return Ok(None),
            Format::Gzip(reader) => reader,
            Format::Zlib(reader) => reader,
            Format::Raw(reader) => reader,
            Format::ZlibOrRaw => return Ok(None),
            Format::Unknown(name) => return Err(Error::Undecodable(format!("its encoding is {name}"))),
        };
        let mut chunk = vec![0; MAX_CHUNK];
        match reader.read(&mut chunk) {
            Ok(0) => Ok(None),
            Ok(length) => {
                chunk.truncate(length);
                Ok(Some(chunk.into()))
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(Error::Undecodable(error.to_string())),
        }
    }

    /// Notes the end of the body. What was held back can then be read, and a body that is cut short fails.
    pub(crate) fn end(&mut self) {
        if let Some(input) = self.input() {
            input.has_ended = true;
        }
    }

    fn input(&mut self) -> Option<&mut Input> {
        match &mut self.format {
            Format::Gzip(reader) => Some(reader.get_mut()),
            Format::Zlib(reader) => Some(reader.get_mut()),
            Format::Raw(reader) => Some(reader.get_mut()),
            Format::ZlibOrRaw | Format::Unknown(_) => None,
        }
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.bytes.is_empty() && !self.has_ended {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        Ok(&self.bytes)
    }

    fn consume(&mut self, length: usize) {
        self.bytes.advance(length);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::Compression;
    use flate2::write::{DeflateEncoder, GzEncoder, ZlibEncoder};

    use super::*;

    fn drain(decoder: &mut Decoder, decoded: &mut Vec<u8>) -> Result<(), Error> {
        while let Some(chunk) = decoder.next()? {
            decoded.extend_from_slice(&chunk);
        }
        Ok(())
    }

    fn decode(encoding: &'static str, body: &[u8], piece: usize, ends: bool) -> Result<Vec<u8>, Error> {
        let mut decoder = Decoder::for_encoding(&HeaderValue::from_static(encoding)).unwrap();
        let mut decoded = Vec::new();
        for piece in body.chunks(piece) {
            decoder.feed(Bytes::copy_from_slice(piece));
            drain(&mut decoder, &mut decoded)?;
        }
        if ends {
            decoder.end();
            drain(&mut decoder, &mut decoded)?;
        }
        Ok(decoded)
    }

    #[test]
    fn a_body_decodes_in_pieces_of_any_size_and_fails_if_it_is_cut_short() {
        let text = "some text ".repeat(20_000).into_bytes();
        let mut gzip = GzEncoder::new(Vec::new(), Compression::default());
        let mut zlib = ZlibEncoder::new(Vec::new(), Compression::default());
        let mut raw = DeflateEncoder::new(Vec::new(), Compression::default());
        for encoder in [&mut gzip as &mut dyn Write, &mut zlib, &mut raw] {
            encoder.write_all(&text).unwrap();
        }
        for (encoding, body) in
            [("gzip", gzip.finish()), ("deflate", zlib.finish()), ("deflate", raw.finish())]
        {
            let body = body.unwrap();
            for piece in [1, 7, body.len()] {
                assert!(decode(encoding, &body, piece, true).unwrap() == text, "{encoding} by {piece}");
            }
            assert!(decode(encoding, &body[..body.len() / 2], 7, true).is_err(), "{encoding}");
        }
    }

    #[test]
    fn all_that_a_stream_has_flushed_is_read_before_it_ends() {
        for length in [10, MAX_CHUNK, MAX_CHUNK + 10, 5 * MAX_CHUNK + 300] {
            let mut gzip = GzEncoder::new(Vec::new(), Compression::default());
            gzip.write_all(&vec![b'a'; length]).unwrap();
            gzip.flush().unwrap();
            for piece in [1, 10_000] {
                assert_eq!(decode("gzip", gzip.get_ref(), piece, false).unwrap().len(), length);
            }
        }
    }
}
