//! A response body that holds its request's permits.

use crate::http::layer::admitted::Admitted;
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

pin_project! {
    /// The body of a [`RateLimit`](super::RateLimit)'s response: a denial's, or the inner
    /// service's, which holds the request's permits until it ends or is dropped.
    #[derive(Debug)]
    pub struct ResponseBody<B> {
        #[pin]
        content: Content<B>,
    }
}

pin_project! {
    #[project = ContentProjection]
    #[derive(Debug)]
    enum Content<B> {
        Served {
            #[pin]
            body: B,
            admitted: Option<Admitted>,
        },
        // Empty once it is sent.
        Refused { text: String },
    }
}

impl<B: Body> ResponseBody<B> {
    pub(super) fn served(body: B, admitted: Admitted) -> Self {
        let admitted = (!body.is_end_stream()).then_some(admitted);
        Self { content: Content::Served { body, admitted } }
    }
}

impl<B> ResponseBody<B> {
    pub(super) fn refused(text: String) -> Self {
        Self { content: Content::Refused { text } }
    }
}

/// An empty body, which layers such as CORS answer with.
impl<B> Default for ResponseBody<B> {
    fn default() -> Self {
        Self::refused(String::new())
    }
}

impl<B: Body<Data: From<String>>> Body for ResponseBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        Poll::Ready(match self.project().content.project() {
            ContentProjection::Served { mut body, admitted } => {
                let Some(held) = admitted else { return body.poll_frame(cx) };
                let mut frame = ready!(held.guard(|| body.as_mut().poll_frame(cx)));
                match &mut frame {
                    Some(Ok(data)) if data.is_data() && !body.is_end_stream() => {
                        return Poll::Ready(frame);
                    }
                    Some(Ok(last)) => held.with(|running| running.finish(last.trailers_mut())),
                    Some(Err(_)) => held.fail(),
                    None => held.with(|running| running.finish(None)),
                }
                // Before the last bytes leave, so that the client's next request finds the permit.
                *admitted = None;
                frame
            }
            ContentProjection::Refused { text } => {
                (!text.is_empty()).then(|| Ok(Frame::data(std::mem::take(text).into())))
            }
        })
    }

    fn is_end_stream(&self) -> bool {
        match &self.content {
            Content::Served { body, .. } => body.is_end_stream(),
            Content::Refused { text } => text.is_empty(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Content::Served { body, .. } => body.size_hint(),
            Content::Refused { text } => SizeHint::with_exact(text.len() as u64),
        }
    }
}
