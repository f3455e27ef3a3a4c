import type { AnyReply } from '../../types/core'

/** The handler for a `Proxy` of a sealed reply. While it has a `state`, the held response shows through. */
export class ReplyView implements ProxyHandler<AnyReply> {
  state: object | undefined

  get (reply: AnyReply, key: string | symbol, view: AnyReply): unknown {
    return Reflect.get(this.#ownerOf(key) ?? reply, key, view)
  }

  set (reply: AnyReply, key: string | symbol, value: unknown, view: AnyReply): boolean {
    const state = this.#ownerOf(key)
    return state === undefined ? Reflect.set(reply, key, value, view) : Reflect.set(state, key, value)
  }

  #ownerOf (key: string | symbol): object | undefined {
    if (this.state !== undefined && Object.hasOwn(this.state, key)) return this.state
  }
}

/** The view on which a replacement goes through Fastify. It announces each `send`, which a wrapper may divert to the sealed reply. */
export class ReplacementView extends ReplyView {
  expectsSend = false

  override get (reply: AnyReply, key: string | symbol, view: AnyReply): unknown {
    if (key !== 'send') return super.get(reply, key, view)
    return (payload: unknown) => {
      this.expectsSend = true
      return reply.send.call(view, payload)
    }
  }
}
