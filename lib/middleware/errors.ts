import createError from '@fastify/error'

export const UnknownMiddleware = createError<[string, string, string]>(
  'FST_DEFER_UNKNOWN_MIDDLEWARE',
  'Unknown middleware %s in %s. %s'
)

export const GroupCycle = createError<[string]>(
  'FST_DEFER_MIDDLEWARE_CYCLE',
  'Middleware groups contain each other: %s. Take one of them out of the other.'
)

export const NoReply = createError<[string]>(
  'FST_DEFER_MIDDLEWARE_NO_REPLY',
  'Middleware %s neither replied nor returned next(). ' +
  'Return next() to go on, or call reply.send() to stop the request. ' +
  'If it is a Fastify hook, wrap it in fromHook().'
)

export const TurnTimeout = createError<[string, number]>(
  'FST_DEFER_MIDDLEWARE_NO_REPLY',
  'Middleware %s kept the response for more than %d ms after next(). Move slow work to terminate, or raise timeout.'
)

export const NextTwice = createError<[string]>(
  'FST_DEFER_MIDDLEWARE_NEXT_TWICE',
  'Middleware %s called next() twice. Keep the result of the first call.'
)

export const SentTooLate = createError<[string]>(
  'FST_DEFER_INVALID_MIDDLEWARE',
  'Middleware %s sent a response after its turn had ended, as reply.sendFile() and reply.from() do. ' +
  'After next(), await the body and pass it to reply.send(), or send a stream.'
)

export const UnsendablePayload = createError<[string, string]>(
  'FST_DEFER_INVALID_MIDDLEWARE',
  'Middleware %s left %s as the payload. It takes a string, a Buffer or a stream, so serialize it first.'
)

export const FalsyThrow = createError<[string, string]>(
  'FST_DEFER_INVALID_MIDDLEWARE',
  'Middleware %s threw %s. Throw an Error.'
)

export const InvalidInstance = createError<[string, string]>(
  'FST_DEFER_INVALID_MIDDLEWARE',
  "Middleware %s was built as %s that lacks its handle or terminate method. Check the class and the option 'resolve'."
)

export const NotReady = createError(
  'FST_DEFER_NOT_READY',
  'listMiddleware() was called before all routes were known. Call it after await app.ready().'
)

/** Fastify's own error, for a time limit that it no longer enforces once the response is held. */
export const HandlerTimeout = createError<[number, string | undefined]>(
  'FST_ERR_HANDLER_TIMEOUT',
  "Request timed out after %s ms on route '%s'",
  503
)

/** Fastify's own error, for a hook that rejects with nothing. */
export const UndefinedError = createError('FST_ERR_SEND_UNDEFINED_ERR', 'Undefined error has occurred')
