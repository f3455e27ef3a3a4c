import createError from '@fastify/error'

export const InvalidOption = createError<[string]>('FST_DEFER_INVALID_OPTION', '%s', 500, TypeError)

export const InvalidArgument = createError<[string]>('FST_DEFER_INVALID_ARGUMENT', '%s', 500, TypeError)

export const AlreadyStarted = createError<[string]>(
  'FST_DEFER_ALREADY_STARTED',
  '%s was called after the app had started. Call it while the plugins load.'
)

export const MissingCore = createError<[string]>(
  'FST_DEFER_MISSING_CORE',
  '%s needs the core plugin. Register fastify-defer first, in this scope or a parent.'
)

export const NoScope = createError<[string, string]>(
  'FST_DEFER_NO_SCOPE',
  '%s found no current request or command. ' +
  'In a request, register fastify-defer with { ambient: true }; elsewhere, wrap the code in %s.'
)

export const ContextLost = createError<[string, string]>(
  'FST_DEFER_NO_SCOPE',
  '%s() found no current request, although { ambient: true } is set. Most likely the async context was lost, ' +
  'as it is in an event listener; request.%s() works there. Otherwise check that the option holds for this route, ' +
  'or outside a request wrap the code in app.runWithDefer().'
)

export const RequestContextTooLate = createError(
  'FST_DEFER_INVALID_OPTION',
  "@fastify/request-context was registered after fastify-defer, whose option 'ambient' had registered it already. " +
  'Register it before fastify-defer: with @fastify/autoload, put both in one file.'
)

export const TooMany = createError<[number]>(
  'FST_DEFER_TOO_MANY',
  'More than %d callbacks were deferred by one request or command. ' +
  'Defer one callback for the whole batch, or raise maxCallbacks.'
)

export const Timeout = createError<[string, number]>(
  'FST_DEFER_TIMEOUT',
  '%s did not finish within %d ms. Make it faster, or raise timeout.'
)

export const Abandoned = createError(
  'FST_DEFER_ABANDONED',
  'The app closed before this deferred work finished. Raise shutdownTimeout, or move the work to a durable job.'
)

export const Dropped = createError(
  'FST_DEFER_DROPPED',
  'Deferred work was dropped because maxPending was reached. Find out what holds the work up, or raise maxPending.'
)

export const Overloaded = createError(
  'FST_DEFER_OVERLOADED',
  'The server has too much unfinished work. Try again shortly.',
  503
)

export const NoOutcome = createError(
  'FST_DEFER_NO_OUTCOME',
  'The client left and the request produced no response, so it counts as failed. ' +
  'Have the handler reply in any case, or raise timeout.'
)

export const Unanswered = createError<[number]>(
  'FST_DEFER_NO_OUTCOME',
  'This request has no client and has not ended, so it may still defer work. ' +
  'close() waits for it for up to %d ms. Have it reply in any case, or lower shutdownTimeout.'
)

export const HandlerUnfinished = createError<[string]>(
  'FST_DEFER_NO_OUTCOME',
  'The handler %s after its raw response had begun or ended, so its layers are told that it failed.'
)

export const NoReplacement = createError<[number]>(
  'FST_DEFER_NO_OUTCOME',
  'A response was to be replaced, and no other came within %d ms. ' +
  'Have the error handler, and any wrapper of reply.send, send in every case.'
)

export const ResponseBroken = createError(
  'FST_DEFER_RESPONSE_BROKEN',
  'The server destroyed the response before it was complete.'
)

export const UnsupportedFastify = createError<[string, string]>(
  'FST_DEFER_UNSUPPORTED_FASTIFY',
  'Fastify %s lacks %s, which fastify-defer relies on. Upgrade fastify-defer, or go back to an earlier Fastify.'
)
