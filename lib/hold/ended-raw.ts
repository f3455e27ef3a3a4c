import type { AnyReply } from '../../types/core'

type Raw = AnyReply['raw']

function headersSent (): never {
  throw Object.assign(new Error('Cannot set headers after they are sent to the client'), { code: 'ERR_HTTP_HEADERS_SENT' })
}

function ignoreWrite (this: unknown): unknown {
  return this
}

const members = new Map<string | symbol, unknown>([
  ...['writableEnded', 'headersSent', 'finished'].map((key) => [key, true] as const),
  ...['write', 'end', 'flushHeaders'].map((key) => [key, ignoreWrite] as const),
  ...['writeHead', 'setHeader', 'setHeaders', 'appendHeader', 'removeHeader'].map((key) => [key, headersSent] as const)
])

export function memberOf (raw: Raw, key: string | symbol): unknown {
  return typeof raw[key] === 'function' ? raw[key].bind(raw) : raw[key]
}

/** The first response wins, so a later `reply.code()` must not reach it. */
export function setExceptStatus (raw: Raw, key: string | symbol, value: unknown): boolean {
  return key === 'statusCode' || key === 'statusMessage' || Reflect.set(raw, key, value)
}

const asEnded: ProxyHandler<Raw> = { get: (raw, key) => members.get(key) ?? memberOf(raw, key), set: setExceptStatus }

/** The raw response as the app sees it while a finished body is held: as good as written. */
export function endedRaw (raw: Raw): Raw {
  return new Proxy(raw, asEnded)
}
