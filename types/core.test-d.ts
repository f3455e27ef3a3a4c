import type { Http2ServerRequest } from 'node:http2'
import type { JsonSchemaToTsProvider } from '@fastify/type-provider-json-schema-to-ts'
import { expectTypeOf } from 'expect-type'
import Fastify, { type FastifyBaseLogger, type FastifyReply, type FastifyRequest } from 'fastify'
import deferPlugin, {
  defer, DeferredCallback, DeferredCallbackCollection, deferTransaction, fastifyDefer, runWithDefer,
  type DeferContext, type DeferOptions, type DeferStats, type TerminateHook
} from 'fastify-defer'

const app = Fastify()
const plainHook = (_request: FastifyRequest, _reply: FastifyReply): void => {}
const narrowHook = (request: FastifyRequest<{ Params: { id: string } }>): string => request.params.id
const sharedHook: TerminateHook = (request, reply) => plainHook(request, reply)
const options: DeferOptions = { always: true, terminate: [plainHook, narrowHook, sharedHook], overflow: 'drop' }

app.register(deferPlugin)
app.register(fastifyDefer, options)
app.register(deferPlugin, {
  onError (error, { name, request }) {
    expectTypeOf(error).toBeUnknown()
    expectTypeOf(name).toEqualTypeOf<string | undefined>()
    expectTypeOf(request.url).toBeString()
  }
})
// @ts-expect-error a timeout is a number
app.register(deferPlugin, { timeout: '5000' })
// @ts-expect-error always is a boolean
app.get('/', { config: { defer: { always: 'yes' } } }, () => '')

app.get('/', { config: { defer: { always: true, terminate: narrowHook } } }, (request) => {
  const callback = request.defer(({ signal, log, outcome }) => {
    expectTypeOf(signal).toEqualTypeOf<AbortSignal>()
    expectTypeOf(log).toEqualTypeOf<FastifyBaseLogger>()
    expectTypeOf(outcome.statusCode).toBeNumber()
  })
  expectTypeOf(callback.always().name('a')).toEqualTypeOf<DeferredCallback>()
  expectTypeOf(request.defer()).toEqualTypeOf<DeferredCallbackCollection>()
  expectTypeOf([...request.deferred]).toEqualTypeOf<DeferredCallback[]>()
  request.defer((_context: DeferContext) => {}, null, true)
  request.defer(async () => {}, { name: 'a', timeout: 1 })
  request.defer(async () => {}, { label: 'receipt' })
  request.defer([async () => {}, ({ outcome }) => expectTypeOf(outcome.statusCode).toBeNumber()], 'both')
  // @ts-expect-error a list holds functions, not promises
  request.defer([Promise.resolve()])
  // @ts-expect-error a promise is work that has already started
  request.defer(Promise.resolve())
  // @ts-expect-error undefined is not the same as no argument
  request.defer(undefined)
  // @ts-expect-error it is read-only
  callback.isAlways = true
})

expectTypeOf(app.deferStats()).toEqualTypeOf<DeferStats>()
expectTypeOf(app.drainDeferred()).toEqualTypeOf<Promise<void>>()
expectTypeOf(new DeferredCallbackCollection().first()).toEqualTypeOf<DeferredCallback | undefined>()
expectTypeOf(defer(() => {})).toEqualTypeOf<InstanceType<typeof DeferredCallback>>()
const exitCode = runWithDefer(async () => 1, { succeeded: (code) => code === 0, log: console })
expectTypeOf(exitCode).toEqualTypeOf<Promise<number>>()

expectTypeOf(app.runWithDefer(() => 1, { succeeded: (code) => code === 0 })).toEqualTypeOf<Promise<number>>()
expectTypeOf(deferTransaction(async () => 1, { succeeded: (count) => count > 0 })).toEqualTypeOf<Promise<number>>()
expectTypeOf(deferTransaction(() => 'at once')).toBeString()
app.register(deferPlugin, { succeeded: (_request, reply, { ok }) => ok && reply.getHeader('location') !== '/form' })
// @ts-expect-error succeeded is synchronous
app.get('/', { config: { defer: { succeeded: async () => true } } }, () => '')

const http2 = Fastify({ http2: true })
http2.register(deferPlugin, options)
http2.addTerminateHook(sharedHook).addTerminateHook((request) => {
  expectTypeOf(request.raw).toEqualTypeOf<Http2ServerRequest>()
})
http2.get('/', { config: { defer: { terminate: sharedHook } } }, (request) => request.defer(() => {}).isAlways)

const typed = Fastify().withTypeProvider<JsonSchemaToTsProvider>()
const querystring = { type: 'object', properties: { id: { type: 'integer' } }, required: ['id'] } as const
typed.register(deferPlugin)
const config = { defer: { terminate: plainHook } }
typed.addTerminateHook(plainHook).get('/', { schema: { querystring }, config }, (request) => {
  request.defer(() => expectTypeOf(request.query.id).toBeNumber())
})
